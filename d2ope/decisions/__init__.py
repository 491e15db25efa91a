"""Lifts between policies, and the decisions that follow from them."""

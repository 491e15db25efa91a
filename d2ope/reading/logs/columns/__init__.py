"""One reader for each kind of column: actions, rewards, states, weights and the rest."""

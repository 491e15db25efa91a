"""From fitted nuisances to an interval and a verdict."""

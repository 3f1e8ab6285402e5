"""Everything that reaches into pyhf from outside: the only place that patches."""

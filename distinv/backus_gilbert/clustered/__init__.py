"""Error bars for data whose errors are shared within events, stations or other groups."""

"""What each policy made of a log, gathered as it runs and drawn as one page."""

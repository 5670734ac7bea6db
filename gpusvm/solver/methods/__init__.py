"""What runs when pair steps crawl, and the switch that decides when."""

"""Reading tables as people download and save them."""

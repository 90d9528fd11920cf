"""What each venue's API gives, turned into coins: history, order books and terms."""

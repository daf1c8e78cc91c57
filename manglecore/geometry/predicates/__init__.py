"""The yes-or-no questions about circles on which all the other geometry rests."""

"""What is made from a finished mask, with a module for each product."""

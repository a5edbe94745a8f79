"""The data model: a matrix, what is known of its rows and columns, and values lined up with them."""

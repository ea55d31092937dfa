"""One input's results: a writer for each of pictures, maps, large maps and stacks."""

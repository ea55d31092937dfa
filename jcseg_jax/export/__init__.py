"""A model's labels as files: masks, pictures and annotations."""

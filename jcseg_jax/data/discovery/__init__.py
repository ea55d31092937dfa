"""Works out from a folder alone how its data is laid out."""

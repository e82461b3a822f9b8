"""One reader for each format. All of them leave the samples on disk until they are asked for."""

"""What is kept on disk: the file format, the checkpointer, and the migrations of old files."""

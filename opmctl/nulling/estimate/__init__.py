"""The field at the references, and which channels and sensors to believe."""

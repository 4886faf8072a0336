"""The estimation methods. Nothing outside this folder goes by a method's name."""

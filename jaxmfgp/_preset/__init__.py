"""What `preset="auto"` proposes, and how it judges. Options such as `robust` use it too."""

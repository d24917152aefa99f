"""What `import ringwatch` offers."""

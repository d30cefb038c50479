"""From a method's name and settings to an object of `inference`."""

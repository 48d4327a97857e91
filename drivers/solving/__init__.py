"""From a problem to an answer: choosing the method, running it, and checking what it found."""

"""`pbemu demo`: an ordinary site on a private broker, with every part a real process."""

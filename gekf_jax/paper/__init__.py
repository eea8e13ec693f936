"""The paper itself: its closed forms, its misprints and its simulation study."""

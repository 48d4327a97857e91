"""How far a solve has come: its best policy, its bound, its log, and when it stops."""

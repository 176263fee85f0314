"""Calls on threads, on processes of our own, and on the executors and clusters of users."""

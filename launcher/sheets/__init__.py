"""The sheets of stations and points that users fill in to commission a fleet."""

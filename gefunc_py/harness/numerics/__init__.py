"""The numerical methods that `gefunc check`, a build's verification and `gefunc solve` share."""

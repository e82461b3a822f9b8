"""The field at the head, from the scalp sensors' field-zero readings. It needs no head tracker."""

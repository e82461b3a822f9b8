"""Samples from a Lab Streaming Layer stream, such as a bridge from FieldLine's sensors."""

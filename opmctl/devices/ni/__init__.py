"""National Instruments DAQs, through the `nidaqmx` package."""

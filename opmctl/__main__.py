from opmctl.cli.start import main

main()

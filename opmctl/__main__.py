from opmctl.cli.main import main

main()

from bestqosd.cli.main import main

main()

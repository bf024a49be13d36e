from bestqosd.daemon.main import main

main()

from carrywise.cli.main import main

main()

from chainloom.cli import main

main()

from kachel.cli import main

main()

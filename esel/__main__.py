from esel.cli import main

main()

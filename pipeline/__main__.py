from canonblup.cli import main

main()

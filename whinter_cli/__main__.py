from whinter_cli.main import main

main()

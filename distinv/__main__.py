from distinv.cli.main import main

main()

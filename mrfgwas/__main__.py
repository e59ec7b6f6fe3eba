from mrfgwas.cli.app import main

main()

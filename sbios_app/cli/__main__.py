from sbios_app.cli import main

main()

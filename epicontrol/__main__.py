from epicontrol._cli import main

main()

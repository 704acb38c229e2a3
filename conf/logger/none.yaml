name: none # no log; the results are written all the same

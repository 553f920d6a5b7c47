racy: main.o libtable.so
	$(CXX) main.o -L. -ltable -Wl,-rpath,$(CURDIR) -o $@

libtable.so: table.o
	$(CC) -shared -Wl,-z,defs $^ -o $@

table.o: CFLAGS += -fPIC

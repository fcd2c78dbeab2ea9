# README.md explains each target.
PYTHON ?= python3
SIMULATOR ?= icarus
# The board runs at 12 MHz. Timing must hold at this frequency, or no bitstream is written.
MHZ ?= 24

DESIGN = ffgc_top.v ffgc_core.v ffgc_serial.v
SOURCES = $(DESIGN) ffgc_sizes.vh
CELLS = $(dir $(realpath $(shell command -v yosys)))../share/yosys/ice40/cells_sim.v

bitstream: ffgc.bin

program: ffgc.bin
	iceprog ffgc.bin

simulate: build/$(SIMULATOR)
	$(if $(ROWS),,$(error name the rows, as in: make simulate ROWS=rows.csv))
	$(PYTHON) -B simulate.py $< --rows "$(ROWS)"

board: build/$(SIMULATOR)
	$(PYTHON) -B simulate.py $<

lint:
	verilator --lint-only -Wall $(DESIGN)

clean:
	rm -f ffgc.bin build/ffgc.json build/ffgc.asc build/report.json build/synthesised.v build/*.log
	rm -rf build/icarus build/verilator build/verilated build/synthesised

build/ffgc.json: $(SOURCES)
	@mkdir -p build
	yosys -q -l build/yosys.log -p 'synth_ice40 -spram -top ffgc_top -json $@' $(DESIGN)

build/ffgc.asc: build/ffgc.json icebreaker.pcf
	nextpnr-ice40 -q -l build/nextpnr.log --up5k --package sg48 --pcf icebreaker.pcf --freq $(MHZ) \
		--json $< --asc $@ --report build/report.json
	@grep -E 'ICESTORM_(LC|RAM|SPRAM): +[0-9]+/' build/nextpnr.log
	@grep 'Max frequency' build/nextpnr.log | tail -n 1

ffgc.bin: build/ffgc.asc
	icepack $< $@

build/icarus: testbench.v $(SOURCES)
	@mkdir -p build
	iverilog -g2005 -o $@ testbench.v $(DESIGN)

build/verilator: testbench.v $(SOURCES)
	@mkdir -p build
	verilator --binary -j 0 --timescale 1ns/1ns --Mdir build/verilated -o ../verilator testbench.v $(DESIGN) \
		>build/verilator.log

build/synthesised: testbench.v build/ffgc.json
	yosys -q -p 'read_json build/ffgc.json; write_verilog -noattr build/synthesised.v'
	iverilog -g2012 -DSYNTHESISED -DNO_ICE40_DEFAULT_ASSIGNMENTS -Ptestbench.BIT_CYCLES=12 -s testbench -o $@ \
		testbench.v build/synthesised.v $(CELLS)

.PHONY: bitstream program simulate board lint clean
.DELETE_ON_ERROR:

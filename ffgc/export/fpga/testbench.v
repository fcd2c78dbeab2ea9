// The board in a simulator, with a serial cable to the standard input and output.
//
// Each line of the input is a byte for the board, in hexadecimal; 100 presses the button. Each byte that
// the board sends is printed in the same way. Time stands still while the board is idle and has no input.

`timescale 1ns / 1ns
`default_nettype none

module testbench #(
    parameter BIT_CYCLES = 4  // A quick cable saves simulation time. The board itself has 12.
);
    localparam STDIN = 32'h8000_0000, STDOUT = 32'h8000_0001;
    localparam CYCLE = 2, BIT = CYCLE * BIT_CYCLES;

    reg clock = 0, button_n = 1, rx = 1;
    wire tx, busy_n;
    initial forever #(CYCLE / 2) clock = !clock;

    ffgc_top board (.clock(clock), .button_n(button_n), .rx(rx), .tx(tx), .busy_n(busy_n), .loaded_n());
`ifndef SYNTHESISED
    defparam board.BIT_CYCLES = BIT_CYCLES;
`endif

    reg [8:0] request;
    reg [9:0] frame;

    initial begin
        forever begin
            #(4 * CYCLE);
            while (busy_n !== 1) #BIT;
            if ($fscanf(STDIN, "%h", request) != 1) $finish;
            else if (request[8]) begin
                button_n = 0;
                #BIT button_n = 1;
            end else begin
                frame = {1'b1, request[7:0], 1'b0};
                repeat (10) begin
                    rx    = frame[0];
                    frame = frame >> 1;
                    #BIT;
                end
            end
        end
    end

    reg [7:0] answer;

    initial forever begin
        @(negedge tx) #(BIT / 2 + 1);
        repeat (8) #BIT answer = {tx, answer[7:1]};
        #BIT $display("%h", answer);
        $fflush(STDOUT);
    end
endmodule

`default_nettype wire

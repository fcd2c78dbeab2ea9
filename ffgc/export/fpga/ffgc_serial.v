// A serial port: 8 data bits, no parity and one stop bit. A bit lasts BIT_CYCLES cycles, from 4 to 255.

`default_nettype none

module ffgc_serial #(
    parameter BIT_CYCLES = 12
) (
    input  wire       clock,
    input  wire       reset,
    input  wire       rx,
    output wire       tx,
    output reg        received,  // For one cycle, when `byte_in` is whole.
    output reg  [7:0] byte_in,
    input  wire       send,      // Takes `byte_out`. It must wait until `sending` is low.
    input  wire [7:0] byte_out,
    output wire       sending
);
    localparam [7:0] WHOLE = BIT_CYCLES[7:0] - 8'd1, HALF = BIT_CYCLES[7:0] / 8'd2 - 8'd1;

    reg [1:0] line = 2'b11;  // Two registers bring `rx` into step with the clock.
    reg [3:0] bits_in;       // Still to be sampled, each in its middle.
    reg [7:0] wait_in;

    always @(posedge clock) begin
        line     <= {line[0], rx};
        received <= 0;
        if (reset) bits_in <= 0;
        else if (bits_in == 0) begin
            if (!line[1]) bits_in <= 10;
            wait_in <= HALF;
        end else if (wait_in != 0) wait_in <= wait_in - 1'b1;
        else begin
            wait_in <= WHOLE;
            bits_in <= bits_in - 1'b1;
            if (bits_in == 10 && line[1]) bits_in <= 0;  // A glitch, and no start bit.
            if (bits_in == 1) received <= line[1];
            else byte_in <= {line[1], byte_in[7:1]};
        end
    end

    reg [8:0] frame = 9'h1ff;
    reg [3:0] bits_out;
    reg [7:0] wait_out;
    assign tx      = frame[0];
    assign sending = bits_out != 0;

    always @(posedge clock) begin
        wait_out <= sending && wait_out != 0 ? wait_out - 1'b1 : WHOLE;
        if (reset) begin
            frame    <= 9'h1ff;
            bits_out <= 0;
        end else if (send) begin
            frame    <= {byte_out, 1'b0};
            bits_out <= 10;
        end else if (sending && wait_out == 0) begin
            frame    <= {1'b1, frame[8:1]};
            bits_out <= bits_out - 1'b1;
        end
    end
endmodule

`default_nettype wire

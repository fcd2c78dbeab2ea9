// The board: reset, the serial port, and the protocol by which a host drives the core.
//
// A byte below 128 shifts its 7 bits into `data` from the right. Any other byte is a command, so a lost
// byte cannot leave the two ends out of step.
//
//     HELLO    Stop, and forget the network. Reply.
//     STORE    `data` is the network's next word. A bitstream cannot fill this memory, so the host must.
//     CHECK    Reply. The host asks after every few words, and the network then counts as loaded.
//     CHARGE   `data` is the next slot's current, from slot 0 on. A row sends only its inputs.
//     RUN      Run a row, if the network is loaded. Reply.
//
// A reply has these parts, each with its lowest byte first.
//
//     1 byte     16 × the protocol's version, plus 1 if the network is loaded
//     4 bytes    for HELLO the network's fingerprint, for CHECK the words stored, for RUN the cycles taken
//     after a row, a bit for each slot that says whether it fired
//     4 bytes    the CRC-32 of the request and of the reply so far, which shows damage in either direction

`default_nettype none

module ffgc_top #(
    parameter BIT_CYCLES = 12  // 1,000,000 baud, from the board's 12 MHz.
) (
    input  wire clock,
    input  wire button_n,  // Resets the board.
    input  wire rx,
    output wire tx,
    output wire busy_n,    // The red light.
    output wire loaded_n   // The green light.
);
    `include "ffgc_sizes.vh"

    localparam [3:0] VERSION = 1;
    localparam [7:0] HELLO = 8'h80, STORE = 8'h81, CHECK = 8'h82, CHARGE = 8'h83, RUN = 8'h84;
    localparam [2:0] LISTEN = 0, COMPUTE = 1, HEAD = 2, GATHER = 3, SPIKES = 4, SUM = 5;
    localparam       SPIKE_BYTES = (SLOTS + 7) / 8;

    // ---- Reset lasts for 128 cycles after power-up, which gives the RAM time to wake, and after the button.

    reg [1:0] button = 2'b11;
    reg [7:0] age = 0;
    wire reset = !age[7];

    always @(posedge clock) begin
        button <= {button[0], button_n};
        if (!button[1]) age <= 0;
        else if (reset) age <= age + 1'b1;
    end

    // ---- The serial port and the core.

    reg  [2:0]           state;
    reg                  loaded, has_spikes;
    reg  [47:0]          data;
    reg  [13:0]          stored;    // Words so far.
    reg  [SLOT_BITS-1:0] slot;      // The next to charge, or to report.
    reg  [39:0]          reply;     // Its lowest byte goes next.
    reg  [9:0]           left;      // Bytes in this part of the reply.
    reg  [3:0]           gathered;  // Bits of the next byte of spikes.
    reg  [31:0]          crc;
    wire [7:0]           byte_in;
    wire                 received, sending, computing, spiked;

    wire hello   = received && byte_in == HELLO;
    wire heard   = received && state == LISTEN;
    wire store   = heard && byte_in == STORE;
    wire charge  = heard && byte_in == CHARGE;
    wire start   = heard && byte_in == RUN && loaded;
    wire send    = !sending && left != 0 && (state == HEAD || state == SPIKES || state == SUM);
    wire [7:0] byte_out = state == SUM ? ~crc[7:0] : reply[7:0];

    ffgc_serial #(.BIT_CYCLES(BIT_CYCLES)) serial (
        .clock(clock), .reset(reset), .rx(rx), .tx(tx), .received(received), .byte_in(byte_in),
        .send(send), .byte_out(byte_out), .sending(sending)
    );

    ffgc_core #(.SLOT_BITS(SLOT_BITS), .QUEUE_BITS(QUEUE_BITS), .INPUT_BITS(INPUT_BITS)) core (
        .clock(clock), .reset(reset || hello), .store(store), .store_address(stored), .charge(charge),
        .charge_slot(slot), .data(data), .start(start), .busy(computing), .asked_slot(slot), .spiked(spiked)
    );

    assign busy_n   = !(reset || state != LISTEN || sending);
    assign loaded_n = !loaded;

    // ---- The checksum: zlib's CRC-32, a byte at a time.

    function [31:0] with_byte(input [31:0] so_far, input [7:0] value);
        integer k;
        begin
            with_byte = so_far ^ {24'b0, value};
            for (k = 0; k < 8; k = k + 1) with_byte = (with_byte >> 1) ^ (with_byte[0] ? 32'hedb88320 : 32'h0);
        end
    endfunction

    always @(posedge clock) begin
        if (reset || (state == SUM && left == 0)) crc <= ~32'h0;
        else if (send && state == SUM) crc <= crc >> 8;
        else if (heard || send) crc <= with_byte(crc, heard ? byte_in : byte_out);
        if (hello) crc <= with_byte(~32'h0, HELLO);
    end

    // ---- The protocol.

    // Start a reply that has no spikes.
    task answer(input is_loaded, input [31:0] number);
        begin
            loaded     <= is_loaded;
            reply      <= {number, VERSION, 3'b0, is_loaded};
            has_spikes <= 0;
            left       <= 5;
            state      <= HEAD;
        end
    endtask

    always @(posedge clock) begin
        if (send) begin
            reply <= reply >> 8;
            left  <= left - 1'b1;
        end
        case (state)
            LISTEN:
                if (received && !byte_in[7]) data <= {data[40:0], byte_in[6:0]};
                else if (store) begin
                    stored <= stored + 1'b1;
                    loaded <= 0;
                end else if (charge) slot <= slot + 1'b1;
                else if (start) begin
                    reply      <= {32'b0, VERSION, 4'b1};
                    has_spikes <= 1;
                    left       <= 5;
                    state      <= COMPUTE;
                end else if (received && byte_in == CHECK) answer(1, {18'b0, stored});
                else if (received && byte_in == RUN) answer(0, 0);
            COMPUTE:
                if (computing) reply[39:8] <= reply[39:8] + 1'b1;
                else state <= HEAD;
            HEAD: begin
                slot     <= 0;
                gathered <= 0;
                if (left == 0) begin
                    left  <= has_spikes ? SPIKE_BYTES[9:0] : 10'd4;
                    state <= has_spikes ? GATHER : SUM;
                end
            end
            GATHER: begin  // Each bit comes a cycle after its slot, so the first that is shifted in drops out.
                reply[7:0] <= {spiked, reply[7:1]};
                gathered   <= gathered + 1'b1;
                if (gathered[3]) state <= SPIKES;
                else slot <= slot + 1'b1;
            end
            SPIKES: begin
                gathered <= 0;
                if (left == 0) begin
                    left  <= 4;
                    state <= SUM;
                end else if (send && left != 1) state <= GATHER;
            end
            default: begin
                slot <= 0;
                if (left == 0) state <= LISTEN;
            end
        endcase
        if (hello) answer(0, FINGERPRINT);
        if (hello || reset) stored <= 0;
        if (reset) begin
            state  <= LISTEN;
            loaded <= 0;
            slot   <= 0;
        end
    end
endmodule

`default_nettype wire

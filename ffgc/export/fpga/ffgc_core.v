// An event-driven core for ffgc's portable networks. Every neuron follows
//
//     current += weights @ spikes + input_weights @ inputs        spike = current > 0
//
// and can fire in only one step of a row. So a step has two phases. The core *tests* the neurons of that
// step, one in each clock cycle, and queues those that fire. Then it *delivers* their spikes, to four
// neurons in each cycle. Neurons that do not fire cost nothing more.
//
// Currents are numbered by *slot*: first the inputs, then the neurons. An input's slot holds its value, as
// a sign and a magnitude. Each bit of the magnitude is a line that spikes if the bit is set, and its
// synapses weigh the input's own, times 2^bit. A row starts with one step for each bit.
//
// The network is one memory of 48-bit words. The schedule comes first, with a word for each slot, step by
// step from the inputs on. Then come the synapses, in runs of neighbouring targets that share a weight.
//
//                 [47:22]                [21:13]            [12]             [11:0]
//     a run       weight, signed         targets, less 1    source's last    first target
//
//                 [27]                   [26:13]            [12]             [11:0]
//     schedule    in the last step       its first run      step's last      slot

`default_nettype none

module ffgc_core #(
    parameter SLOT_BITS  = 10,
    parameter QUEUE_BITS = 8,   // 2^QUEUE_BITS is at least the number of slots in any one step.
    parameter INPUT_BITS = 16   // Of the largest magnitude.
) (
    input  wire                 clock,
    input  wire                 reset,
    // While the core is not busy, the host may store a word of the network, or charge a slot.
    input  wire                 store,
    input  wire [13:0]          store_address,
    input  wire                 charge,
    input  wire [SLOT_BITS-1:0] charge_slot,
    input  wire [47:0]          data,
    // `start` runs one row. Afterwards, `spiked` says whether `asked_slot` fired, a cycle after it is asked.
    input  wire                 start,
    output wire                 busy,
    input  wire [SLOT_BITS-1:0] asked_slot,
    output reg                  spiked
);
    localparam CURRENT_BITS = 28;
    localparam [4:0] NEURONS = INPUT_BITS[4:0];  // The value of `line` once all input lines are done.
    localparam [2:0] IDLE = 0, TEST = 1, SETTLE = 2, POP = 3, JUMP = 4, DELIVER = 5;

    reg [2:0] state;
    reg [4:0] line;  // The bit of the inputs that this step handles.
    wire on_inputs = line != NEURONS;
    assign busy = state != IDLE;

    // ---- The network. `fetch` is the address of the next cycle's word.

    (* ram_style = "huge" *) reg [47:0] network[0:16383];
    reg  [47:0] word;
    reg  [13:0] fetch, address;
    wire [13:0] port = store ? store_address : fetch;

    always @(posedge clock) begin
        if (store) network[port] <= data;
        else word <= network[port];
        address <= fetch;
    end

    wire [11:0]             first_slot = word[11:0];
    wire                    is_last    = word[12];
    wire [13:0]             first_run  = word[26:13];
    wire                    ends_row   = word[27];
    wire [8:0]              span       = word[21:13];
    wire [CURRENT_BITS-1:0] weight     = {{(CURRENT_BITS - 26){word[47]}}, word[47:22]};

    // ---- The queue of this step's spikes: each has its sign and its first run. Their order does not matter.

    (* no_rw_check *) reg [14:0] queue[0:2**QUEUE_BITS-1];
    reg  [QUEUE_BITS:0]   waiting;
    wire [QUEUE_BITS-1:0] newest = waiting[QUEUE_BITS-1:0] - 1'b1;
    reg  [14:0]           popped;
    wire                  negative = popped[14];

    // ---- The currents. Slot s is in bank s mod 4, so any four neighbours can be served at once.
    // A current is read in one cycle, and tested or written back in the next. The runs of one source never
    // overlap, and two cycles pass between sources, so no read can miss a write.

    reg  [6:0]  fours;  // How many this run has served so far.
    wire [11:0] slot = first_slot + {3'b0, fours, 2'b0};
    wire        run_ends = fours == span[8:2];
    wire        unused_in_a_small_network = |slot[11:4];

    reg [CURRENT_BITS-1:0] amount;  // To add; for a negative input its complement, and a carry.
    reg                    carry;
    always @(posedge clock) begin
        amount <= (weight << (on_inputs ? line : 5'd0)) ^ {CURRENT_BITS{negative}};
        carry  <= negative;
    end

    wire [SLOT_BITS-3:0]    this_place = slot[SLOT_BITS-1:2], next_place = this_place + 1'b1;
    wire [CURRENT_BITS-1:0] read[0:3];

    genvar b;
    generate
        for (b = 0; b < 4; b = b + 1) begin : bank
            (* no_rw_check *) reg [CURRENT_BITS-1:0] currents[0:2**(SLOT_BITS-2)-1];
            reg  [CURRENT_BITS-1:0] current;
            reg  [SLOT_BITS-3:0]    read_place;
            reg                     adding;
            // Of the four slots from `slot` on, this bank has the one that is ahead[1:0] further on.
            wire [2:0]              ahead = b[2:0] - {1'b0, slot[1:0]};
            wire [SLOT_BITS-3:0]    place = ahead[2] ? next_place : this_place;
            wire [SLOT_BITS-3:0]    write_place = adding ? read_place : charge_slot[SLOT_BITS-1:2];
            wire [CURRENT_BITS-1:0] sum = current + amount + {{(CURRENT_BITS - 1){1'b0}}, carry};
            assign read[b] = current;

            always @(posedge clock) begin
                current    <= currents[place];
                read_place <= place;
                adding     <= state == DELIVER && (!run_ends || ahead[1:0] <= span[1:0]);
                if (adding || (charge && charge_slot[1:0] == b[1:0]))
                    currents[write_place] <= adding ? sum : data[CURRENT_BITS-1:0];
            end
        end
    endgenerate

    // ---- The test, one cycle after its slot was read.

    reg                     testing;
    reg  [SLOT_BITS-1:0]    tested_slot;
    reg  [13:0]             tested_run;
    wire [CURRENT_BITS-1:0] tested = read[tested_slot[1:0]];
    wire below_zero = tested[CURRENT_BITS-1];
    wire fires = on_inputs ? tested[line] : !below_zero && tested != 0;

    (* no_rw_check *) reg fired[0:2**SLOT_BITS-1];
    integer k;
    initial for (k = 0; k < 2**SLOT_BITS; k = k + 1) fired[k] = 0;

    always @(posedge clock) begin
        testing     <= state == TEST;
        tested_slot <= slot[SLOT_BITS-1:0];
        tested_run  <= first_run;
        if (testing) fired[tested_slot] <= fires;
        if (testing && fires) queue[waiting[QUEUE_BITS-1:0]] <= {below_zero, tested_run};
        if (state == POP) popped <= queue[newest];
        spiked <= fired[asked_slot];
    end

    // ---- The sequence of a row.

    reg [13:0] next_step;  // Its place in the schedule.
    reg        row_ends;
    wire repeats_inputs = line + 1'b1 < NEURONS;

    always @* begin
        case (state)
            IDLE:    fetch = 0;
            POP:     fetch = repeats_inputs ? 14'd0 : next_step;
            JUMP:    fetch = popped[13:0];
            DELIVER: fetch = run_ends ? address + 1'b1 : address;
            default: fetch = address + 1'b1;
        endcase
    end

    always @(posedge clock) begin
        if (testing && fires) waiting <= waiting + 1'b1;
        case (state)
            IDLE: begin
                line    <= 0;
                waiting <= 0;
                fours   <= 0;
                if (start) state <= TEST;
            end
            TEST: begin
                next_step <= fetch;
                row_ends  <= ends_row;
                if (is_last) state <= SETTLE;
            end
            SETTLE: state <= POP;  // The last test is still under way.
            POP:
                if (waiting != 0) begin
                    waiting <= waiting - 1'b1;
                    state   <= JUMP;
                end else begin
                    if (on_inputs) line <= line + 1'b1;
                    state <= row_ends ? IDLE : TEST;
                end
            JUMP: state <= DELIVER;
            default: begin
                fours <= run_ends ? 7'd0 : fours + 1'b1;
                if (run_ends && is_last) state <= POP;
            end
        endcase
        if (reset) state <= IDLE;
    end
endmodule

`default_nettype wire

/** The output side of a copy: gathers bytes into records, feeds every output, and counts what got out. */
import { type Address, copyMemory, fillMemory } from "../../ffi/memory.ts";
import { isStorage } from "../endpoint/port.ts";
import { Failure } from "../failure.ts";
import { advance, ZEROS } from "../memory.ts";
import type { Plan } from "../plan.ts";
import type { Watch } from "../tally.ts";
import { remainder, roundDown } from "../units.ts";
import { type Lane, periodOf, recordLeft } from "./lane.ts";
import { pacer, sliceOf } from "./pace.ts";

export class Writer {
  /** Set once a send has been cut off. Nothing more may be written, or there would be a gap. */
  broken = false;
  /** Bytes taken so far. When gathering, those past the last record's edge are in `hold`. */
  private taken = 0;
  /** What lies before the present stretch, in which records follow their period without exception. */
  private closedBytes = 0;
  private closedWhole = 0;
  private closedPartial = 0;
  private readonly period: number;
  private readonly pace: ((bytes: number) => void) | undefined;
  /** dd's direct I/O gets no help with alignment, so each record must start where `hold` does. */
  private readonly alwaysHolds: boolean;

  constructor(
    readonly lanes: readonly Lane[],
    private readonly plan: Plan,
    private readonly hold: Address,
    /** Progress is measured in bytes written. */
    private readonly showsProgress: boolean,
    private readonly watch: Watch,
  ) {
    this.period = periodOf(plan);
    this.pace = plan.writing.rate === undefined ? undefined : pacer(plan.writing.rate, watch);
    this.alwaysHolds = lanes.some((lane: Lane): boolean => lane.port.flags.includes("direct"));
  }

  /** Runs a step on each working output. One that fails is reported and dropped; the last one's failure is thrown. */
  private eachLane(step: (lane: Lane) => void): void {
    for (const lane of this.lanes) {
      try {
        if (lane.ok) step(lane);
      } catch (thrown) {
        this.drop(lane, thrown);
      }
    }
  }

  start(): void {
    this.eachLane((lane: Lane): void => lane.start((): void => this.count(), this.pace));
  }

  /** Without gathering, a run is whole input blocks or a single partial one. */
  write(at: Address, length: number): void {
    const { block, gather } = this.plan.writing;
    if (!gather) {
      this.send(at, length, this.taken);
      this.taken += length;
      if (remainder(length, this.period) !== 0) this.closeStretch();
      return;
    }
    for (let done = 0; done < length; ) {
      const held = remainder(this.taken, block);
      const direct = held === 0 && !this.alwaysHolds ? roundDown(length - done, block) : 0;
      const size = direct || Math.min(block - held, length - done);
      if (direct > 0) this.sendGathered(advance(at, done), size, this.taken);
      else if (at === ZEROS) fillMemory(this.hold + held, 0, size);
      else copyMemory(this.hold + held, at + done, size);
      if (direct === 0 && held + size === block) this.sendGathered(this.hold, block, this.taken - held);
      this.taken += size;
      done += size;
    }
  }

  /** Leaves so many bytes of each output as they are. */
  skip(length: number): void {
    this.flush();
    this.eachLane((lane: Lane): void => lane.skip(length));
  }

  /** Takes note of bytes that the kernel has put on the only output. Lanes never send a byte twice. */
  passOver(length: number): void {
    this.taken += length;
  }

  /** Fills up the last block, if the plan says so. */
  pad(): void {
    const { block, pad } = this.plan.writing;
    const held = this.taken % block;
    if (pad === undefined || held === 0) return;
    fillMemory(this.hold + held, pad, block - held);
    this.sendGathered(this.hold, block, this.taken - held);
    this.taken += block - held;
  }

  /** Sends what is held. */
  flush(): void {
    const held = this.plan.writing.gather ? this.taken % this.period : 0;
    if (held > 0 && !this.broken) this.send(this.hold, held, this.taken - held);
  }

  /** How many bytes a loop of one call per record would have been given when it made the write that failed. */
  takenAtFailure(): number {
    const written = this.leader()?.written() ?? 0;
    return this.plan.writing.gather ? roundDown(written, this.period) + this.period : written + 1;
  }

  /** Brings the tally up to date. A record that is only under way is not counted. */
  count(): void {
    const { tally } = this.watch;
    const { block } = this.plan.writing;
    const leader = this.leader();
    const written = leader?.written() ?? 0;
    const rest = remainder(written - this.closedBytes, this.period);
    const periods = (written - this.closedBytes - rest) / this.period;
    tally.wholeOut = this.closedWhole + periods * Math.floor(this.period / block) + Math.floor(rest / block);
    tally.partialOut = this.closedPartial + (remainder(this.period, block) === 0 ? 0 : periods);
    tally.bytesOut = written + (leader?.lead ?? 0);
    if (this.showsProgress) tally.done = written;
    this.watch.publish();
  }

  /** Ends the present stretch: what is left over of it is a partial record. */
  closeStretch(): void {
    this.count();
    const { tally } = this.watch;
    const written = this.leader()?.written() ?? 0;
    if (((written - this.closedBytes) % this.period) % this.plan.writing.block !== 0) tally.partialOut++;
    this.closedBytes = written;
    this.closedWhole = tally.wholeOut;
    this.closedPartial = tally.partialOut;
    this.watch.publish();
  }

  /** The statistics follow the output that has got furthest. */
  private leader(): Lane | undefined {
    let leader = this.lanes[0];
    for (const lane of this.lanes) if (leader && lane.written() > leader.written()) leader = lane;
    return leader;
  }

  private drop(lane: Lane, thrown: unknown): void {
    if (thrown instanceof Failure) lane.ok = false;
    if (thrown instanceof Failure && this.lanes.some((other: Lane): boolean => other.ok)) {
      this.watch.fail(thrown);
      return;
    }
    this.broken = true;
    throw thrown;
  }

  private sendGathered(at: Address, length: number, position: number): void {
    try {
      this.send(at, length, position);
    } catch (thrown) {
      if (!(thrown instanceof Failure) || thrown.detail.action !== "write") throw thrown;
      throw new Failure(thrown.status, thrown.subject, thrown.message, {
        ...thrown.detail,
        action: "writeGathered",
      });
    }
  }

  private send(at: Address, length: number, position: number): void {
    const paced = this.pace && !(at === ZEROS && this.lanes.every((lane: Lane): boolean => lane.keepsHoles()));
    for (let upTo = 0; upTo < length; ) {
      upTo += paced ? this.waitForTurn(upTo, length) : length;
      for (const lane of this.lanes) {
        try {
          if (lane.ok) lane.send(at, upTo, position);
        } catch (thrown) {
          this.drop(lane, thrown);
        }
      }
      this.count();
    }
  }

  /** Waits until the next slice of a run is due, and gives its size. Only storage may get part of a record. */
  private waitForTurn(done: number, length: number): number {
    const slice = sliceOf(this.plan.writing.rate ?? 0);
    const divisible = this.lanes.every((lane: Lane): boolean => lane.takesAnySize() && isStorage(lane.port.kind));
    const size = Math.min(
      length - done,
      roundDown(slice, this.period) || (divisible ? slice : recordLeft(this.plan, done)),
    );
    this.broken = true;
    this.pace?.(size);
    this.broken = false;
    return size;
  }
}

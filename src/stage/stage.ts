import type { Emit } from "../memory.ts";
import type { Watch } from "../tally.ts";

/** Bytes in, bytes out. A stage may change the bytes that it is given in place. */
export interface Stage {
  readonly push: Emit;
  /** The input has ended: put out what is held, and check that nothing is missing. */
  drain(): void;
  /**
   * How much input it took to make the first `output` bytes, for winding the counts back after a failed write.
   * Absent where that has no answer.
   */
  inputFor?(output: number): number;
}

export interface StageContext {
  /** The input, for messages. */
  readonly name: string;
  readonly watch: Watch;
}

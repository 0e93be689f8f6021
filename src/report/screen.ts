/** Standard error, as both threads share it: one writer at a time, and progress makes way for everything else. */
import type { Voice } from "../plan.ts";
import { type Board, ENDER, MAIN_THREAD, SHOWN, STOP } from "./board.ts";
import { ddDialect } from "./dd.ts";
import type { Dialect, Moment } from "./dialect.ts";
import { jsonDialect } from "./json.ts";
import { type Display, displayOf, STDERR, writeText } from "./terminal.ts";
import { textDialect } from "./text.ts";

const HURRIED_LOCK_MS = 20;

export class Screen {
  readonly display: Display = displayOf(STDERR);
  readonly dialect: Dialect;
  /** Some text could not be written. */
  lost = false;

  /** The watcher is always `hurried`: it must get back to its signals even if nobody reads standard error. */
  constructor(
    private readonly voice: Voice,
    private readonly board: Board,
    private readonly hurried: boolean,
  ) {
    const { style } = voice;
    this.dialect =
      style === "json" ? jsonDialect(voice) : style === "dd" ? ddDialect(voice) : textDialect(voice, this.display);
  }

  /** True when progress is redrawn in place, several times a second. */
  isLive(): boolean {
    return this.voice.style !== "json" && this.voice.style !== "dd" && this.display.isLive();
  }

  say(text: string): void {
    if (text !== "") this.put(text, "text");
  }

  draw(moment: Moment): void {
    this.put(this.dialect.progress(moment), "progress");
  }

  /** Leaves progress on the screen as it now stands. */
  keep(moment: Moment): void {
    const text = this.dialect.progress(moment);
    this.put(text.endsWith("\n") ? text : `${text}\n`, "text");
  }

  /** The last text of the run. It also clears any progress away. */
  end(text: string): void {
    this.put(text, "text");
  }

  private put(text: string, kind: "text" | "progress"): void {
    const { flags } = this.board;
    if (!this.board.lock(this.hurried ? HURRIED_LOCK_MS : Number.POSITIVE_INFINITY)) return;
    // Once the main thread has begun the ending, nothing from the watcher may follow it.
    if (!this.hurried || Atomics.load(flags, ENDER) !== MAIN_THREAD) {
      const shown = flags[SHOWN] ?? 0;
      const way = shown > 0 ? this.dialect.makeWay(shown, kind === "progress") : "";
      const written =
        writeText(STDERR, way + text, (): boolean => this.hurried || Atomics.load(flags, STOP) !== 0) === 0;
      if (written) flags[SHOWN] = kind === "progress" && !text.endsWith("\n") ? text.split("\n").length : 0;
      this.lost ||= !written;
    }
    this.board.unlock();
  }
}

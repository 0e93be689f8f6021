/** What `main` runs: a command turns its words into a job, and nothing is opened before that has succeeded. */

import type { ArgsDef } from "citty";
import { SIGPIPE } from "../../ffi/constants.ts";
import { restoreDefault } from "../../ffi/signals.ts";
import { type Given, readWords } from "../cli/getopt.ts";
import { helpText } from "../cli/help.ts";
import type { Table } from "../cli/table.ts";
import type { Voice } from "../plan.ts";
import type { Reporter } from "../report/reporter.ts";
import { type Display, print } from "../report/terminal.ts";

export interface Job {
  readonly voice: Voice;
  run(reporter: Reporter): void | Promise<void>;
}

export type Command = (words: readonly string[]) => Job;

export const PLAIN_VOICE: Voice = { style: "summary", task: "dj", level: 2, progress: false };

/** A job whose whole result goes to standard output. */
export function printing(make: (display: Display) => string, voice: Voice = PLAIN_VOICE): Job {
  return {
    voice,
    run: (): void => {
      restoreDefault(SIGPIPE);
      print(make);
    },
  };
}

/** A command that reads its words against a table, and answers `--help` from it. */
export function tabled<Args extends ArgsDef>(table: Table<Args>, jobOf: (given: Given<Args>) => Job): Command {
  return (words: readonly string[]): Job => {
    const given = readWords(table, words);
    return given.has("help") ? printing((): string => helpText(table)) : jobOf(given);
  };
}

/** Picks the command, runs its job, and is the only place where the main thread exits. */
import { exit } from "../ffi/libc.ts";
import { dieBy } from "../ffi/signals.ts";
import { commandLine, programName } from "./cli/argv.ts";
import { DD_VOICE } from "./cli/dd.ts";
import { backup } from "./command/backup.ts";
import { copy, dd } from "./command/copy.ts";
import { flash } from "./command/flash.ts";
import { help } from "./command/help.ts";
import { type Command, type Job, PLAIN_VOICE } from "./command/job.ts";
import { completions, devices } from "./command/listings.ts";
import { rescue } from "./command/rescue.ts";
import { wipe } from "./command/wipe.ts";
import { asFailure, Interrupted } from "./failure.ts";
import { Reporter } from "./report/reporter.ts";

const COMMANDS: ReadonlyMap<string, Command> = new Map(
  Object.entries({ backup, completions, dd, devices, flash, help, rescue, wipe }),
);

/** Words that make no sense become a job that says so, in the voice that they seem to ask for. */
function jobFromCommandLine(): Job {
  const asDd = programName() === "dd";
  try {
    const words = commandLine();
    const command = COMMANDS.get(words[0] ?? "");
    return asDd ? dd(words) : command ? command(words.slice(1)) : copy(words);
  } catch (thrown) {
    const style = process.argv.includes("--json") ? "json" : "summary";
    return {
      voice: asDd || process.argv[2] === "dd" ? DD_VOICE : { ...PLAIN_VOICE, style },
      run: (reporter: Reporter): void => reporter.fail(asFailure(thrown)),
    };
  }
}

async function main(): Promise<never> {
  const job = jobFromCommandLine();
  const reporter = new Reporter(job.voice);
  let interrupted = false;
  try {
    await job.run(reporter);
    reporter.requireThreads();
  } catch (thrown) {
    interrupted = thrown instanceof Interrupted;
    if (!interrupted) reporter.fail(asFailure(thrown));
  }
  const { status, signal } = reporter.finish(interrupted);
  return signal === 0 ? exit(status) : dieBy(signal);
}

await main();

/** Runs a benchmark's `main`. A failure prints its message, without a stack, and exits with 1. */
export async function runCommand(main) {
  try {
    await main();
  } catch (error) {
    console.error(error.message);
    process.exitCode = 1;
  }
}

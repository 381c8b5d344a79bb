import { testLibraryUnder } from "./support.js";

testLibraryUnder("deno");

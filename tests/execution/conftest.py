from tests.processes import shared_programs as shared_programs

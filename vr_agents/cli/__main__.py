from vr_agents.cli import main

raise SystemExit(main())

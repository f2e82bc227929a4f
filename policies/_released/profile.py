from policies.costs.profile import UNLIMITED, VERSION, Chance, Count, Profile, Seconds, StageProfile
